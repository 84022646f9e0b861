#include <stdio.h>

#include "notation.h"

notation print_roman;

static const struct symbol {
	int value;
	const char *letters;
} symbols[] = {
	{1000, "M"}, {900, "CM"}, {500, "D"}, {400, "CD"}, {100, "C"}, {90, "XC"}, {50, "L"},
	{40, "XL"}, {10, "X"}, {9, "IX"}, {5, "V"}, {4, "IV"}, {1, "I"}
};

void print_roman(int number)
{
	const struct symbol *symbol;

	for (symbol = symbols; number > 0; symbol++)
		for (; number >= symbol->value; number -= symbol->value)
			fputs(symbol->letters, stdout);
}
