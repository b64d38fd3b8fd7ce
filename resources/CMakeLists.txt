target_sources(troth_troth PRIVATE
  detached.cpp
  sql/branch.cpp sql/credentials.cpp sql/database.cpp sql/line.cpp sql/orphans.cpp sql/pool.cpp sql/presence.cpp sql/result.cpp
  sql/server.cpp sql/values/arrays.cpp sql/values/numbers.cpp sql/values/times.cpp
  tables/marks.cpp tables/tables.cpp)

foreach(adapter postgres mariadb queue xa tcc outbox rabbitmq)
  if(troth_with_${adapter})
    add_subdirectory(${adapter})
  endif()
endforeach()
add_subdirectory(testing)
