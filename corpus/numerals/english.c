#include <stdio.h>

#include "notation.h"

notation print_english;

static const char *const small[] = {
	"", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine", "ten", "eleven",
	"twelve", "thirteen", "fourteen", "fifteen", "sixteen", "seventeen", "eighteen", "nineteen"
};

static const char *const tens[] = {
	"", "", "twenty", "thirty", "forty", "fifty", "sixty", "seventy", "eighty", "ninety"
};

static void print_rest(const char *joint, int rest)
{
	if (rest > 0) {
		fputs(joint, stdout);
		print_english(rest);
	}
}

void print_english(int number)
{
	if (number >= 1000) {
		printf("%s thousand", small[number / 1000]);
		print_rest(" ", number % 1000);
	} else if (number >= 100) {
		printf("%s hundred", small[number / 100]);
		print_rest(" ", number % 100);
	} else if (number >= 20) {
		fputs(tens[number / 10], stdout);
		print_rest("-", number % 10);
	} else {
		fputs(small[number], stdout);
	}
}
