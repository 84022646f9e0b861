/* Put here by mamtest. It starts the implementation under test in place of the tree's own mamake. */

#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

int main(int argc, char **argv)
{
	char *program = getenv("MAMTEST_MAMAKE");

	if (argc > 0)
		execv(program ? program : "@LINK@", argv);
	fputs("mamake: this is a stand-in: build this copy through 'mamtest build'\n", stderr);
	return 2;
}
