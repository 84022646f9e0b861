#include <stdlib.h>
#include <string.h>

#include "route.h"

#include "cities.h"

static int compare_with_city(const void *name, const void *city)
{
	return strcmp(name, ((const struct city *)city)->name);
}

const struct city *route_find_city(const char *name)
{
	return bsearch(name, cities, sizeof cities / sizeof *cities, sizeof *cities, compare_with_city);
}
