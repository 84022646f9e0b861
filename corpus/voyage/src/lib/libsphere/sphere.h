#ifndef SPHERE_H
#define SPHERE_H

/* In degrees; north and east are positive. */
struct position {
	double latitude, longitude;
};

/* The length of the shortest way, in metres. */
double sphere_distance(struct position from, struct position to);

/* The course on which that way starts, in degrees clockwise from north. */
double sphere_course(struct position from, struct position to);

#endif
