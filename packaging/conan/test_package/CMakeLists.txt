cmake_minimum_required(VERSION 3.22)
project(hello LANGUAGES CXX)

find_package(troth 1.0 REQUIRED COMPONENTS queue)

add_executable(hello ../../../examples/hello.cpp)
target_link_libraries(hello PRIVATE troth::queue)
