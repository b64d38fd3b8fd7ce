# A project of its own, which tools/try-releases builds in two ways. RELEASE is the source of a release.
cmake_minimum_required(VERSION 3.25)
project(releases LANGUAGES CXX)

if(PART STREQUAL "library")
  # The release's library, as far as the shop needs it, with the points at which a process stops itself.
  add_compile_definitions(TROTH_FAILURE_POINTS)
  set(TROTH_MARIADB ON)
  add_subdirectory(${RELEASE} release EXCLUDE_FROM_ALL)
  add_executable(shop shop.cpp)
  target_link_libraries(shop PRIVATE troth::postgres troth::mariadb troth::queue troth::outbox troth::tcc)
  return()
endif()

# The release's examples, against an install of today's library.
find_package(troth REQUIRED COMPONENTS asio command config queue rabbitmq testing xa)
find_package(CLI11 REQUIRED)
set(CMAKE_RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/bin)

function(troth_program name)
  add_executable(${name}_program ${ARGN})
  target_include_directories(${name}_program PRIVATE ${RELEASE})
  set_target_properties(${name}_program PROPERTIES OUTPUT_NAME ${name})
endfunction()

add_subdirectory(${RELEASE}/examples examples)
add_subdirectory(${RELEASE}/examples/transfer transfer)

# This example is a header, which no program includes.
file(CONFIGURE OUTPUT berkeley_db.cpp CONTENT "#include \"${RELEASE}/examples/berkeley_db.hpp\"\n")
add_library(berkeley_db OBJECT ${PROJECT_BINARY_DIR}/berkeley_db.cpp)
target_link_libraries(berkeley_db PRIVATE troth::xa)
