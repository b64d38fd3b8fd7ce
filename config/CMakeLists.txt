troth_library(config open.cpp patterns.cpp plan.cpp resource_types.cpp table.cpp text_file.cpp values.cpp)
# Header-only, so that its limit on nesting can be set.
target_include_directories(troth_config SYSTEM PRIVATE
  $<TARGET_PROPERTY:tomlplusplus::tomlplusplus,INTERFACE_INCLUDE_DIRECTORIES>)
target_link_libraries(troth_config PUBLIC troth::troth troth::postgres troth::queue troth::outbox troth::tcc troth::xa)
if(troth_with_mariadb)
  target_link_libraries(troth_config PUBLIC troth::mariadb)
  target_compile_definitions(troth_config PRIVATE TROTH_MARIADB)
endif()
if(troth_with_rabbitmq)
  target_link_libraries(troth_config PUBLIC troth::rabbitmq)
  target_compile_definitions(troth_config PRIVATE TROTH_RABBITMQ)
endif()
