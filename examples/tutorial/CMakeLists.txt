cmake_minimum_required(VERSION 3.22)
project(bank LANGUAGES CXX)

find_package(troth 1.0 REQUIRED COMPONENTS postgres config)

add_executable(bank bank.cpp)
target_link_libraries(bank PRIVATE troth::postgres troth::config)
