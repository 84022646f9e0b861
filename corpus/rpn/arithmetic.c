#include <math.h>

#include "arithmetic.h"

double factorial(double n)
{
	double product = 1, factor;

	for (factor = 2; factor <= n && product < HUGE_VAL; factor++)
		product *= factor;
	return product;
}

double greatest_common_divisor(double x, double y)
{
	return fabs(y) > 0 ? greatest_common_divisor(y, fmod(x, y)) : fabs(x);
}
