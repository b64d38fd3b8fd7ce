troth_library(xa association.cpp loose_ends.cpp resource_manager.cpp switch.cpp verdict.cpp workers.cpp xa.cpp)
target_link_libraries(troth_xa PUBLIC troth::troth PRIVATE ${CMAKE_DL_LIBS})
troth_settings(xa troth_xa)
