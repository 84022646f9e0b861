/* rpn WORD...: evaluates an expression in reverse Polish notation. */

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "operator.h"

#define STACK_SIZE 64

static double stack[STACK_SIZE];
static int depth;

/* Returns what is wrong with the word, or NULL. */
static const char *evaluate(const char *word)
{
	const struct operator *op;
	char *end;

	for (op = operators; op->name; op++) {
		if (strcmp(op->name, word) != 0)
			continue;
		if (depth < op->operand_count)
			return "too few operands";
		depth -= op->operand_count - 1;
		stack[depth - 1] = op->apply(&stack[depth - 1]);
		return NULL;
	}
	if (depth == STACK_SIZE)
		return "the stack is full";
	stack[depth++] = strtod(word, &end);
	return end == word || *end ? "neither a number nor an operator" : NULL;
}

int main(int argc, char **argv)
{
	int i;

	for (i = 1; i < argc; i++) {
		const char *fault = evaluate(argv[i]);
		if (fault) {
			fprintf(stderr, "rpn: %s: %s\n", argv[i], fault);
			return 1;
		}
	}
	if (depth != 1) {
		fprintf(stderr, "rpn: %d values are left, not 1\n", depth);
		return 1;
	}
	printf("%.15g\n", stack[0]);
	return 0;
}
