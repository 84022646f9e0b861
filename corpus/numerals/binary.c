#include <stdio.h>

#include "notation.h"

notation print_binary;

void print_binary(int number)
{
	if (number > 1)
		print_binary(number / 2);
	putchar('0' + number % 2);
}
