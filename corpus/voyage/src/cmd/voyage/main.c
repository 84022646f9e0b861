/* voyage START CITY...: prints the shortest way from START through all the cities. */

#include <stdio.h>

#include "route.h"
#include "units.h"

static void print_leg(const struct city *from, const struct city *to)
{
	printf("%s to %s: %.0f km, course %.0f\n", from->name, to->name,
		sphere_distance(from->position, to->position) / KILOMETRE,
		sphere_course(from->position, to->position));
}

int main(int argc, char **argv)
{
	struct route route = {0, {NULL}};
	double length;
	int i;

	route.count = argc - 1;
	if (route.count < 2 || route.count > ROUTE_MAX_STOPS) {
		fprintf(stderr, "usage: voyage START CITY... (%d in all at most)\n", ROUTE_MAX_STOPS);
		return 2;
	}
	for (i = 0; i < route.count; i++) {
		if (!(route.stops[i] = route_find_city(argv[i + 1]))) {
			fprintf(stderr, "voyage: %s: unknown city\n", argv[i + 1]);
			return 1;
		}
	}

	route = route_shortest(route);
	for (i = 1; i < route.count; i++)
		print_leg(route.stops[i - 1], route.stops[i]);
	length = route_length(&route);
	printf("total: %.0f km, %.0f nautical miles\n", length / KILOMETRE, length / NAUTICAL_MILE);
	return 0;
}
