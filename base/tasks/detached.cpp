#include "base/tasks/detached.hpp"

#include <troth/fork.hpp>

#include <dlfcn.h>

#include <atomic>
#include <cstdlib>
#include <thread>

namespace troth::detail {
namespace {

constexpr Duration patience_at_exit{1000};

/// The threads of one process. It is never destroyed, because they may outlast `exit`.
struct Threads {
  HomeProcess home;
  std::atomic<int> running = 0;
  Threads* of_the_parent = nullptr;
};

Threads& threads() {
  static std::atomic<Threads*> current = new Threads;
  Threads* seen = current;
  if (!seen->home.is_inherited()) return *seen;
  auto fresh = std::make_unique<Threads>();
  fresh->of_the_parent = seen;
  return current.compare_exchange_strong(seen, fresh.get()) ? *fresh.release() : *seen;
}

/// OpenSSL frees its state at exit, and a connect that is still in a handshake then crashes the process. It
/// can be told not to, but only by its first user. Otherwise its handler is older than this one, and runs
/// later.
bool prepare_for_exit() {
  constexpr std::uint64_t no_clean_up_at_exit = 0x80000;
  using Initialise = int (*)(std::uint64_t, const void*);
  if (const auto initialise = reinterpret_cast<Initialise>(::dlsym(RTLD_DEFAULT, "OPENSSL_init_crypto")))
    initialise(no_clean_up_at_exit, nullptr);
  return std::atexit([] {
           for (const Deadline deadline = after(patience_at_exit);
                threads().running > 0 && Deadline::clock::now() < deadline;)
             std::this_thread::sleep_for(Duration{1});
         }) == 0;
}

}  // namespace

void run_detached(std::function<void()> call) {
  [[maybe_unused]] static const bool once = prepare_for_exit();
  const auto has_ended = [](Threads* own) { --own->running; };
  std::unique_ptr<Threads, decltype(has_ended)> counted{&threads()};
  ++counted->running;
  std::thread{[counted = std::move(counted), call = std::move(call)]() mutable {
    std::exchange(call, nullptr)();
  }}.detach();
}

}  // namespace troth::detail
