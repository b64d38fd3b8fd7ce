#include <troth/xid.hpp>

#include <random>

troth::RunId troth::detail::random_run_id() {
  std::random_device entropy;
  return RunId{std::uniform_int_distribution<std::uint64_t>{}(entropy)};
}
