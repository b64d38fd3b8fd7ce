// Two services with a database each, and one transaction across both. `run` in this folder shows it all.
//
//   shop_example ledger CONFIG HOST:PORT
//   shop_example order CONFIG LEDGER_URL ITEM PRICE

#include "examples/shop/roles.hpp"
#include "examples/tutorial/crash.hpp"

#include <troth/config.hpp>

#include <iostream>

int main(int argc, char** argv) try {
  const std::vector<std::string> arguments(argv + 1, argv + argc);
  if (arguments.size() == 3 && arguments[0] == "ledger") {
    troth::Manager manager = troth::open(arguments[1]);
    shop::run_ledger(manager, arguments[2]);
  }
  if (arguments.size() != 5 || arguments[0] != "order") {
    std::cerr << "usage: shop_example ledger CONFIG HOST:PORT | order CONFIG LEDGER_URL ITEM PRICE\n";
    return 2;
  }
  troth::Manager manager = troth::open(arguments[1], {.listener = std::make_shared<Crash>()});
  shop::place_order(manager, arguments[2], arguments[3], std::stoi(arguments[4]));
  std::cout << "ordered " << troth::printable(arguments[3]) << '\n';
} catch (const std::exception& error) {
  std::cout << error.what() << '\n';
  return 1;
}
