/* Prints a table of cities as a C array, sorted by name for bsearch. */

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define MAX_ROWS 256

static struct row {
	char name[32];
	double latitude, longitude;
} rows[MAX_ROWS];

static int by_name(const void *one, const void *other)
{
	return strcmp(((const struct row *)one)->name, ((const struct row *)other)->name);
}

int main(int argc, char **argv)
{
	FILE *table;
	char line[128];
	int count, i;

	if (argc != 2) {
		fputs("usage: mkcities TABLE\n", stderr);
		return 2;
	}
	if (!(table = fopen(argv[1], "r"))) {
		perror(argv[1]);
		return 1;
	}
	for (count = 0; fgets(line, sizeof line, table); count++) {
		struct row *row = rows + count;
		if (count == MAX_ROWS) {
			fprintf(stderr, "%s: more than %d cities\n", argv[1], MAX_ROWS);
			return 1;
		}
		if (sscanf(line, "%31s %lf %lf", row->name, &row->latitude, &row->longitude) != 3) {
			fprintf(stderr, "%s:%d: expected NAME LATITUDE LONGITUDE\n", argv[1], count + 1);
			return 1;
		}
	}
	qsort(rows, count, sizeof *rows, by_name);

	puts("static const struct city cities[] = {");
	for (i = 0; i < count; i++)
		printf("\t{\"%s\", {%.2f, %.2f}},\n", rows[i].name, rows[i].latitude, rows[i].longitude);
	puts("};");
	return fflush(stdout) != 0;
}
