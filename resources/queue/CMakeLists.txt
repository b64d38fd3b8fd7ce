troth_library(queue depot.cpp dispatcher.cpp lineage.cpp queue.cpp records.cpp)
target_link_libraries(troth_queue PUBLIC troth::troth PRIVATE troth::storage)
troth_settings(queue troth_queue)
