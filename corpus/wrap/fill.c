#include <stdio.h>
#include <string.h>

#include "fill.h"

void fill(char **words, unsigned long width)
{
	unsigned long column = 0;
	for (; *words; words++) {
		if (column > 0 && column + 1 + strlen(*words) > width) {
			putchar('\n');
			column = 0;
		}
		column += printf(column > 0 ? " %s" : "%s", *words);
	}
	putchar('\n');
}
