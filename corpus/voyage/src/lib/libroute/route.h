#ifndef ROUTE_H
#define ROUTE_H

#include "sphere.h"

/* Every order is tried, so a route is short. */
#define ROUTE_MAX_STOPS 9

struct city {
	const char *name;
	struct position position;
};

struct route {
	int count;
	const struct city *stops[ROUTE_MAX_STOPS];
};

/* Returns NULL for an unknown name. */
const struct city *route_find_city(const char *name);

/* In metres. */
double route_length(const struct route *route);

/* The shortest route that starts at the same city and visits the same ones. */
struct route route_shortest(struct route route);

#endif
