// Returns from main while a detached call is under way, as a connect that timed out is.

#include "base/tasks/detached.hpp"

#include <cstdio>
#include <cstdlib>
#include <thread>

int main() {
  if (std::atexit([] { std::puts("the libraries are gone"); }) != 0) return 1;
  troth::detail::run_detached([] {
    std::this_thread::sleep_for(std::chrono::milliseconds{50});
    std::puts("the call has ended");
  });
}
