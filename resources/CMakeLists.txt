target_sources(troth_troth PRIVATE database.cpp sql_result.cpp tables/marks.cpp tables/tables.cpp)

foreach(adapter postgres mariadb queue xa tcc outbox rabbitmq)
  if(troth_with_${adapter})
    add_subdirectory(${adapter})
  endif()
endforeach()
add_subdirectory(testing)
