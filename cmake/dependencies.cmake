# Finds what Troth depends on. The build uses this, and so does find_package(troth).

# Sets `wanted`, `packages` and `debian` to the rest of that target's row.
function(troth_look_up target)
  # Each adapter adds its own rows, of one of two kinds:
  #   a package's own target|the arguments for find_package|the Debian package
  #   PkgConfig::<name>|the arguments for pkg-config|<CMake package>=<its target>[+<another>]...|the Debian package
  # The second target has that name however it was found, because programs link it.
  set(known ${troth_clients}
    "PkgConfig::TROTH_ROCKSDB|rocksdb>=7.8|RocksDB=RocksDB::rocksdb-shared RocksDB=RocksDB::rocksdb|librocksdb-dev"
    "PkgConfig::TROTH_PROMETHEUS|prometheus-cpp-core|prometheus-cpp=prometheus-cpp::core|prometheus-cpp-dev"
    "Threads::Threads|Threads|libc6-dev"
    "Boost::headers|Boost 1.81 CONFIG|libboost1.81-dev"
    "spdlog::spdlog|spdlog|libspdlog-dev"
    "fmt::fmt|fmt|libfmt-dev"
    "nlohmann_json::nlohmann_json|nlohmann_json|nlohmann-json3-dev"
    "tomlplusplus::tomlplusplus|tomlplusplus|libtomlplusplus-dev"
    "CLI11::CLI11|CLI11|libcli11-dev"
    "Catch2::Catch2|Catch2 2|catch2"
    "rapidcheck|rapidcheck|librapidcheck-dev")
  list(FILTER known INCLUDE REGEX "^${target}[|]")
  list(GET known 0 row)
  string(REPLACE "|" ";" row "${row}")
  list(POP_FRONT row target wanted)
  list(POP_BACK row debian)
  string(REPLACE " " ";" packages "${row}")
  set(wanted "${wanted}" PARENT_SCOPE)
  set(packages "${packages}" PARENT_SCOPE)
  set(debian "${debian}" PARENT_SCOPE)
endfunction()

# Defines the target by the first of those CMake packages whose version is as `wanted`. Options for find_package follow.
function(troth_find_by_cmake troth_target troth_wanted troth_packages)
  foreach(pair IN LISTS troth_packages)
    string(REGEX REPLACE "[=+]" ";" troth_its_targets "${pair}")
    list(POP_FRONT troth_its_targets troth_package)
    list(GET troth_its_targets 0 troth_its_target)
    # No version is asked for, because most of them would then refuse a later major one.
    find_package(${troth_package} QUIET CONFIG ${ARGN})
    set(version "${${troth_package}_VERSION}")
    if(NOT ${troth_package}_FOUND OR NOT TARGET ${troth_its_target})
      continue()
    elseif(troth_wanted MATCHES ">=([0-9.]+)" AND version VERSION_LESS CMAKE_MATCH_1)
      continue()
    elseif(troth_wanted MATCHES "<([0-9.]+)" AND version VERSION_GREATER_EQUAL CMAKE_MATCH_1)
      continue()
    endif()
    add_library(${troth_target} INTERFACE IMPORTED)
    set_target_properties(${troth_target} PROPERTIES INTERFACE_LINK_LIBRARIES "${troth_its_targets}" TROTH_VERSION "${version}")
    return()
  endforeach()
endfunction()

function(troth_find_by_pkg_config target wanted)
  string(REPLACE "PkgConfig::" "" name ${target})
  string(REPLACE " " ";" modules "${wanted}")
  string(REGEX MATCH "^[^<>= ]+" module "${wanted}")
  find_package(PkgConfig QUIET)
  if(PKG_CONFIG_FOUND)
    pkg_check_modules(${name} QUIET IMPORTED_TARGET ${modules})
  endif()
  if(TARGET ${target})
    # Which variable has it depends on the number of arguments.
    set(versions ${${name}_VERSION} ${${name}_${module}_VERSION})
    list(POP_FRONT versions version)
    set_target_properties(${target} PROPERTIES TROTH_VERSION "${version}")
  endif()
endfunction()

# Defines an imported target if it can. Sets `missing` to what must be installed, or to nothing.
function(troth_find target missing)
  troth_look_up(${target})
  if(TARGET ${target})
    # The application has found it already.
  elseif(target MATCHES "^PkgConfig::")
    # First come the CMake packages that the user or a package manager points to. Those of the system come last, so
    # that they do not hide a library of the user's that has only a file for pkg-config.
    troth_find_by_cmake(${target} "${wanted}" "${packages}"
      NO_SYSTEM_ENVIRONMENT_PATH NO_CMAKE_PACKAGE_REGISTRY NO_CMAKE_SYSTEM_PATH)
    if(NOT TARGET ${target})
      troth_find_by_pkg_config(${target} "${wanted}")
    endif()
    if(NOT TARGET ${target})
      troth_find_by_cmake(${target} "${wanted}" "${packages}")
    endif()
    if(NOT PKG_CONFIG_EXECUTABLE)
      string(APPEND debian ", and pkg-config")
    endif()
  else()
    string(REPLACE " " ";" arguments "${wanted}")
    find_package(${arguments} QUIET)
  endif()

  string(REPLACE " CONFIG" "" wanted "${wanted}")
  set(${missing} "" PARENT_SCOPE)
  if(NOT TARGET ${target} OR (target STREQUAL "Boost::headers" AND Boost_VERSION AND Boost_VERSION VERSION_LESS 1.81))
    set(${missing} "${wanted} (Debian package ${debian})" PARENT_SCOPE)
  endif()
endfunction()

# As troth_find, for any number of targets.
function(troth_find_all missing)
  set(absent "")
  foreach(target IN LISTS ARGN)
    troth_find(${target} problem)
    list(APPEND absent ${problem})
  endforeach()
  list(REMOVE_DUPLICATES absent)
  list(JOIN absent ", " absent)
  set(${missing} "${absent}" PARENT_SCOPE)
endfunction()
