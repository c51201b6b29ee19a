// A quarter of the ring between radii 1 and 2, extruded to height 1. The meshes beside this file were made by
//   gmsh -DIM -order ORDER -format FORMAT [-bin] -setnumber dim DIM -setnumber quads Q -setnumber layers L \
//        -string 'Mesh.SecondOrderIncomplete=I;' sector.geo
DefineConstant[dim = 3, quads = 1, layers = 1];
Point(1) = {0, 0, 0};
Point(2) = {1, 0, 0};
Point(3) = {2, 0, 0};
Point(4) = {0, 2, 0};
Point(5) = {0, 1, 0};
Line(1) = {2, 3};
Circle(2) = {3, 1, 4};
Line(3) = {4, 5};
Circle(4) = {5, 1, 2};
Curve Loop(1) = {1:4};
Plane Surface(1) = {1};
Transfinite Curve{1, 3} = 2;
Transfinite Curve{2, 4} = 4;
Transfinite Surface{1};
If (quads)
  Recombine Surface{1};
EndIf
If (dim == 2)
  Physical Surface("ring") = {1};
  Physical Curve("outer") = {2};
  Physical Curve("inner") = {4};
Else
  If (layers)
    block[] = Extrude {0, 0, 1} { Surface{1}; Layers{1}; Recombine; };
  Else
    block[] = Extrude {0, 0, 1} { Surface{1}; Layers{1}; };
  EndIf
  Physical Volume("ring") = {block[1]};
  Physical Surface("outer") = {block[3]};
  Physical Surface("inner") = {block[5]};
EndIf
