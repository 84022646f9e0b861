#include "fill.h"
#include "width.h"

int main(int count, char **words)
{
	fill(words + (count > 0), WIDTH);
	return 0;
}
