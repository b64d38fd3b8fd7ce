# troth_library(<name> <sources>...) defines troth_<name>, which users link as troth::<name>.
function(troth_library name)
  add_library(troth_${name} ${ARGN})
  add_library(troth::${name} ALIAS troth_${name})
  target_compile_features(troth_${name} PUBLIC cxx_std_20)
  target_include_directories(troth_${name}
    PUBLIC $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/include>
    PRIVATE ${PROJECT_SOURCE_DIR})
  # Releases keep the API, and not the layout of its structs. So each minor one has a soname of its own.
  set_target_properties(troth_${name} PROPERTIES
    EXPORT_NAME ${name} POSITION_INDEPENDENT_CODE ON CXX_EXTENSIONS OFF CXX_VISIBILITY_PRESET default
    VERSION ${PROJECT_VERSION} SOVERSION ${PROJECT_VERSION_MAJOR}.${PROJECT_VERSION_MINOR})
  if(NOT PROJECT_IS_TOP_LEVEL AND NOT TROTH_INSTALL)
    set_target_properties(troth_${name} PROPERTIES EXCLUDE_FROM_ALL ON)
  endif()
  set_property(GLOBAL APPEND PROPERTY troth_components ${name})
endfunction()

# troth_settings(<name> <target>) adds this folder's settings.cpp, which defines <name>_adapter(), for troth::config.
function(troth_settings name target)
  target_sources(${target} PRIVATE settings.cpp)
  set_property(GLOBAL APPEND PROPERTY troth_settings ${name})
endfunction()

# troth_program(<name> <sources>...) defines <name>_program, which is built as bin/<name>.
function(troth_program name)
  add_executable(${name}_program ${ARGN})
  target_include_directories(${name}_program PRIVATE ${PROJECT_SOURCE_DIR})
  set_target_properties(${name}_program PROPERTIES
    OUTPUT_NAME ${name} RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/bin CXX_EXTENSIONS OFF)
endfunction()
