target_sources(troth_troth PRIVATE
  branch.cpp credentials.cpp database.cpp deferring.cpp line.cpp orphans.cpp pool.cpp presence.cpp result.cpp server.cpp settings.cpp
  tables/marks.cpp tables/tables.cpp tenure.cpp values/arrays.cpp values/numbers.cpp values/times.cpp)
