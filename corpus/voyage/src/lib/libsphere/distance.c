#include <math.h>

#include "radians.h"
#include "sphere.h"
#include "units.h"

static double haversine(double degrees)
{
	double half_chord = sin(RADIANS(degrees) / 2);
	return half_chord * half_chord;
}

double sphere_distance(struct position from, struct position to)
{
	double narrowing = cos(RADIANS(from.latitude)) * cos(RADIANS(to.latitude));
	double h = haversine(to.latitude - from.latitude)
		+ narrowing * haversine(to.longitude - from.longitude);
	/* Rounding can take h past 1 for opposite points. */
	return 2 * EARTH_RADIUS * asin(sqrt(h < 1 ? h : 1));
}
