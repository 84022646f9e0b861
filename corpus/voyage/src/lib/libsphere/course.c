#include <math.h>

#include "radians.h"
#include "sphere.h"

double sphere_course(struct position from, struct position to)
{
	double start = RADIANS(from.latitude), end = RADIANS(to.latitude);
	double across = RADIANS(to.longitude - from.longitude);
	double east = sin(across) * cos(end);
	double north = cos(start) * sin(end) - sin(start) * cos(end) * cos(across);
	return fmod(atan2(east, north) / RADIANS_PER_DEGREE + 360, 360);
}
