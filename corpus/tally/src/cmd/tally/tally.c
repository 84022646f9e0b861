#include <stdio.h>

long count_words(FILE *file);

int main(void)
{
	return printf("%ld\n", count_words(stdin)) < 0;
}
