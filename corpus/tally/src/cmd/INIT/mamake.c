/* Has the place and the date of a tree's own interpreter. It fails, so a build that runs it shows. */

#include <stdio.h>

#define RELEASE_DATE "2020-01-01"

int main(void)
{
	fputs("mamake of " RELEASE_DATE ": build this tree through 'mamtest build'\n", stderr);
	return 1;
}
