// Usage: simulate TRANSACTIONS [FIRST_SEED]
// Each seed is one history of 100 transactions, and one batch. The first that breaks a rule is printed with
// its trace.

#include "tests/simulation/batches.hpp"
#include "tests/simulation/world.hpp"

#include <iostream>

int main(int count, char** arguments) try {
  constexpr std::uint64_t per_seed = 100;
  if (count < 2 || count > 3) throw std::invalid_argument{"usage"};
  const std::uint64_t seeds = (std::stoull(arguments[1]) + per_seed - 1) / per_seed;
  const std::uint64_t first = count > 2 ? std::stoull(arguments[2]) : 1;
  for (std::uint64_t seed = first; seed < first + seeds; ++seed) {
    try {
      simulation::World{seed, false}.run(per_seed);
    } catch (const simulation::Violation&) {
      simulation::World again{seed, true};
      try {
        again.run(per_seed);
      } catch (const simulation::Violation& violation) {
        for (const std::string& line : again.trace()) std::cout << "  " << line << '\n';
        std::cout << "seed " << seed << ": " << violation.what() << "\nreplay: simulate 1 " << seed << '\n';
      }
      return 1;
    }
    try {
      simulation::run_batch(seed);
    } catch (const simulation::Violation& violation) {
      std::cout << "seed " << seed << ": " << violation.what() << "\nreplay: simulate 1 " << seed << '\n';
      return 1;
    }
  }
  std::cout << seeds * per_seed << " transactions and " << seeds << " batches, seeds " << first << " to "
            << first + seeds - 1 << ": no rule was broken\n";
} catch (const std::logic_error&) {
  std::cerr << "usage: simulate TRANSACTIONS [FIRST_SEED]\n";
  return 2;
}
