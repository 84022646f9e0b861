#ifndef RADIANS_H
#define RADIANS_H

#define RADIANS_PER_DEGREE (3.14159265358979323846 / 180)
#define RADIANS(degrees) ((degrees) * RADIANS_PER_DEGREE)

#endif
