#include "route.h"

double route_length(const struct route *route)
{
	double length = 0;
	int i;

	for (i = 1; i < route->count; i++)
		length += sphere_distance(route->stops[i - 1]->position, route->stops[i]->position);
	return length;
}

/* The best order among those that keep the first `fixed` stops. */
static struct route best_after(struct route route, int fixed)
{
	struct route best = route;
	int i;

	for (i = fixed; i < route.count; i++) {
		struct route trial = route;
		trial.stops[fixed] = route.stops[i];
		trial.stops[i] = route.stops[fixed];
		trial = best_after(trial, fixed + 1);
		if (route_length(&trial) < route_length(&best))
			best = trial;
	}
	return best;
}

struct route route_shortest(struct route route)
{
	return best_after(route, 1);
}
