// Usage: simulate TRANSACTIONS [FIRST_SEED [managers | trees]]
// Each seed is one history of 100 transactions, one batch, and one history of 100 trees of transactions
// across services. The first that breaks a rule is printed with its trace.

#include "tests/simulation/batches.hpp"
#include "tests/simulation/trees/forest.hpp"
#include "tests/simulation/world.hpp"

#include <iostream>

namespace {

constexpr std::uint64_t per_seed = 100;

template <class Model>
void play(std::uint64_t seed) {
  try {
    Model{seed, false}.run(per_seed);
  } catch (const simulation::Violation&) {
    Model again{seed, true};
    try {
      again.run(per_seed);
    } catch (const simulation::Violation&) {
      for (const std::string& line : again.trace()) std::cout << "  " << line << '\n';
    }
    throw;
  }
}

}  // namespace

int main(int count, char** arguments) try {
  const std::string only = count > 3 ? arguments[3] : "";
  if (count < 2 || count > 4 || (count > 3 && only != "managers" && only != "trees"))
    throw std::invalid_argument{"usage"};
  const std::uint64_t seeds = (std::stoull(arguments[1]) + per_seed - 1) / per_seed;
  const std::uint64_t first = count > 2 ? std::stoull(arguments[2]) : 1;
  for (std::uint64_t seed = first; seed < first + seeds; ++seed) {
    try {
      if (only != "trees") play<simulation::World>(seed);
      if (only != "trees") simulation::run_batch(seed);
      if (only != "managers") play<simulation::Forest>(seed);
    } catch (const simulation::Violation& violation) {
      std::cout << "seed " << seed << ": " << violation.what() << "\nreplay: simulate 1 " << seed << '\n';
      return 1;
    }
  }
  const std::uint64_t plain = only == "trees" ? 0 : seeds;
  std::cout << plain * per_seed << " transactions, " << plain << " batches and "
            << (only == "managers" ? 0 : seeds * per_seed) << " trees, seeds " << first << " to "
            << first + seeds - 1 << ": no rule was broken\n";
} catch (const std::invalid_argument&) {
  std::cerr << "usage: simulate TRANSACTIONS [FIRST_SEED [managers | trees]]\n";
  return 2;
}
