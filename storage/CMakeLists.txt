pkg_check_modules(ROCKSDB REQUIRED IMPORTED_TARGET GLOBAL rocksdb)
troth_library(storage database.cpp examination.cpp folder.cpp log_check.cpp padded_log.cpp store.cpp)
target_link_libraries(troth_storage PUBLIC troth::core PRIVATE PkgConfig::ROCKSDB Boost::headers)
