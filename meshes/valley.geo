// A valley aquifer in plan view, 2 km long, with a river along its southern edge.
// Mesh it with: gmsh -2 -order 2 valley.geo
size = 130; // metres

Point(1) = {0, 0, 0, size};
Point(2) = {700, 120, 0, size};
Point(3) = {1400, -60, 0, size};
Point(4) = {2000, 50, 0, size};
Point(5) = {2000, 900, 0, size};
Point(6) = {1100, 1200, 0, size};
Point(7) = {0, 950, 0, size};
Spline(1) = {1, 2, 3, 4};
Line(2) = {4, 5};
Spline(3) = {5, 6, 7};
Line(4) = {7, 1};
Curve Loop(1) = {1, 2, 3, 4};
Plane Surface(1) = {1};

Physical Surface("aquifer") = {1};
Physical Curve("river") = {1};
Physical Curve("hills") = {3};
