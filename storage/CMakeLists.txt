troth_library(storage database.cpp examination.cpp file_formats.cpp folder.cpp fork_safety.cpp integrity.cpp log_check.cpp
  padded_log.cpp read_only_files.cpp shortened_files.cpp store.cpp)
target_link_libraries(troth_storage PUBLIC troth::core PRIVATE PkgConfig::TROTH_ROCKSDB $<BUILD_INTERFACE:Boost::headers>)
