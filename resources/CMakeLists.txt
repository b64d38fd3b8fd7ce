target_sources(troth_troth PRIVATE database.cpp sql_result.cpp)

add_subdirectory(postgres)
if(TROTH_MARIADB)
  add_subdirectory(mariadb)
endif()
add_subdirectory(queue)
add_subdirectory(testing)
add_subdirectory(xa)
