cmake_minimum_required(VERSION 3.22)
project(transfer LANGUAGES CXX)

if(TROTH_URL)
  # [fetch]
  include(FetchContent)
  set(TROTH_PROGRAMS ON)  # Also builds the troth command, as _deps/troth-build/bin/troth.
  FetchContent_Declare(troth GIT_REPOSITORY "${TROTH_URL}" GIT_TAG "${TROTH_COMMIT}")
  FetchContent_MakeAvailable(troth)
  # [end]
else()
  # [find]
  find_package(troth 1.0 REQUIRED COMPONENTS postgres queue config)
  # [end]
endif()

# [link]
add_executable(transfer transfer.cpp)
target_link_libraries(transfer PRIVATE troth::postgres troth::queue)

add_executable(adopt adopt.cpp)
target_link_libraries(adopt PRIVATE troth::config)  # troth::open, with every adapter that was built.
# [end]
