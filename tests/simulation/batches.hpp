#pragma once

// A model of one batch. Its members change a few counters, and protocol::Batch itself chooses the attempts.
// Each attempt is one transaction, as World has them, so here it only commits whole or not at all.

#include <cstdint>

namespace simulation {

/// Throws Violation unless each member ends as it would have, had they run one by one.
void run_batch(std::uint64_t seed);

}  // namespace simulation
