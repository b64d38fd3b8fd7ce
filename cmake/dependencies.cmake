# Finds what Troth depends on. The build uses this, and so does find_package(troth).

# Defines an imported target if it can. Sets `missing` to what must be installed, or to nothing.
function(troth_find target missing)
  # The target, the arguments for pkg-config or find_package, and the Debian package. Each adapter adds its own.
  set(known ${troth_clients}
    "PkgConfig::TROTH_ROCKSDB|rocksdb|librocksdb-dev"
    "PkgConfig::TROTH_PROMETHEUS|prometheus-cpp-core|prometheus-cpp-dev"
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
  string(REPLACE "|" ";" row "${known}")
  list(GET row 1 wanted)
  list(GET row 2 package)
  string(REPLACE " " ";" arguments "${wanted}")

  if(TARGET ${target})
    # The application has found it already.
  elseif(target MATCHES "^PkgConfig::(.*)")
    set(prefix ${CMAKE_MATCH_1})
    find_package(PkgConfig QUIET)
    if(PKG_CONFIG_FOUND)
      pkg_check_modules(${prefix} QUIET IMPORTED_TARGET ${arguments})
    else()
      set(wanted pkg-config)
      set(package pkg-config)
    endif()
  else()
    find_package(${arguments} QUIET)
  endif()

  string(REPLACE " CONFIG" "" wanted "${wanted}")
  set(${missing} "" PARENT_SCOPE)
  if(NOT TARGET ${target} OR (target STREQUAL "Boost::headers" AND Boost_VERSION AND Boost_VERSION VERSION_LESS 1.81))
    set(${missing} "${wanted} (Debian package ${package})" PARENT_SCOPE)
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
