// A confined aquifer of 90 m by 70 m, 18 m thick, between a river and a lake.
// Mesh it with: gmsh -3 site.geo
SetFactory("Built-in");
edge = 17; // element sizes in metres
field = 9;

Point(1) = {0, 0, -18, edge};
Point(2) = {90, 0, -18, edge};
Point(3) = {90, 70, -18, edge};
Point(4) = {0, 70, -18, edge};
Line(1) = {1, 2};
Line(2) = {2, 3};
Line(3) = {3, 4};
Line(4) = {4, 1};
Curve Loop(1) = {1, 2, 3, 4};
Plane Surface(1) = {1};

// Smaller elements among the boreholes.
Point(5) = {30, 25, -18, field};
Point(6) = {60, 25, -18, field};
Point(7) = {60, 45, -18, field};
Point(8) = {30, 45, -18, field};
Point{5:8} In Surface{1};

// Three layers of prisms. The list holds the top, the volume, and the sides in the order of the lines.
block[] = Extrude {0, 0, 18} { Surface{1}; Layers{3}; Recombine; };

Physical Volume("aquifer") = {block[1]};
Physical Surface("lake") = {block[3]};
Physical Surface("river") = {block[5]};
