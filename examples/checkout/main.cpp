// A shop in three processes. An order is a row, a payment that another service reserves by TCC, and an event
// for RabbitMQ. Kill any of them at any moment: each order still gets one payment and one shipment.

#include "examples/checkout/roles.hpp"

#include <troth/config.hpp>

#include <charconv>
#include <iostream>

namespace {

const char* const usage = R"(usage: checkout payments CONFIG PORT
       checkout orders   CONFIG PORT_OF_PAYMENTS COUNT
       checkout shipping CONFIG BROKER_URL
Each config has a journal of its own, and a PostgreSQL resource "db". That of the orders also has an outbox
"broker", whose broker has a queue "orders".)";

template <class Number>
Number number_in(std::string_view text) {
  Number number{};
  const std::from_chars_result read = std::from_chars(text.begin(), text.end(), number);
  if (read.ec != std::errc{} || read.ptr != text.end()) throw std::invalid_argument{usage};
  return number;
}

}  // namespace

int main(int argc, char** argv) try {
  const std::string role = argc > 1 ? argv[1] : "";
  if (argc != (role == "orders" ? 5 : role == "payments" || role == "shipping" ? 4 : -1))
    throw std::invalid_argument{usage};
  troth::Manager manager = troth::open(argv[2]);
  if (role == "payments") checkout::serve_payments(manager, number_in<unsigned short>(argv[3]));
  if (role == "orders")
    return checkout::place_orders(manager, number_in<unsigned short>(argv[3]), number_in<long>(argv[4])) ? 0
                                                                                                         : 1;
  checkout::ship_orders(manager, argv[3]);
  return 0;
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 2;
}
