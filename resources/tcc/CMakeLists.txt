troth_library(tcc barrier.cpp finisher.cpp intent.cpp tcc.cpp)
target_link_libraries(troth_tcc PUBLIC troth::troth)
troth_settings(tcc troth_tcc)
