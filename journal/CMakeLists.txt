# The core with its default journal: what every application links.
troth_library(troth records.cpp rocksdb/rocksdb_journal.cpp)
target_link_libraries(troth_troth PUBLIC troth::core PRIVATE troth::storage)
set_target_properties(troth_troth PROPERTIES OUTPUT_NAME troth)
