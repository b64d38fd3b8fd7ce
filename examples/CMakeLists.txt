# transfer/ is a project of its own, which tools/try-package builds.

troth_program(hello hello.cpp)
target_link_libraries(hello_program PRIVATE troth::queue)

troth_program(bank bank.cpp)
target_link_libraries(bank_program PRIVATE troth::config CLI11::CLI11)

troth_program(tour tour.cpp)
target_link_libraries(tour_program PRIVATE troth::queue troth::asio)

troth_program(values values.cpp)
target_link_libraries(values_program PRIVATE troth::postgres)

troth_program(custom_resource custom_resource/files.cpp custom_resource/main.cpp)
target_link_libraries(custom_resource_program PRIVATE troth::queue troth::testing)

troth_program(checkout checkout/http.cpp checkout/main.cpp checkout/orders.cpp checkout/payments.cpp checkout/shipping.cpp)
target_link_libraries(checkout_program PRIVATE troth::config Boost::headers PkgConfig::TROTH_RABBITMQ)

troth_program(own_troth own_troth.cpp)
target_link_libraries(own_troth_program PRIVATE troth::command)
