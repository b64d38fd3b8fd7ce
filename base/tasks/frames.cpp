// A commit makes and frees many coroutine frames, of the same few sizes each time.

#include <troth/task.hpp>

#include <array>
#include <new>

namespace troth::detail {
namespace {

constexpr std::size_t size_step = 64;
#ifdef __SANITIZE_ADDRESS__
constexpr std::size_t most_spare_bytes = 0;  // AddressSanitizer must see each frame go.
#else
constexpr std::size_t most_spare_bytes = 32768;
#endif

struct SpareFrame {
  SpareFrame* next;
};

/// It has no destructor, because a manager in a global makes tasks after those of the main thread have run.
struct SpareFrames {
  enum class State { unused, open, closed };

  std::array<SpareFrame*, 48> by_size{};
  std::size_t room = 0;
  State state = State::unused;
};

constinit thread_local SpareFrames spare_frames;

void close_spare_frames(SpareFrames* spares) {
  for (SpareFrame*& first : spares->by_size) {
    while (first != nullptr) ::operator delete(std::exchange(first, first->next));
  }
  *spares = {.state = SpareFrames::State::closed};
}

void open_spare_frames() {
  thread_local const std::unique_ptr<SpareFrames, void (*)(SpareFrames*)> closer{&spare_frames,
                                                                                 close_spare_frames};
  spare_frames.room = most_spare_bytes;
  spare_frames.state = SpareFrames::State::open;
}

std::size_t steps_for(std::size_t size) { return (size + size_step - 1) / size_step; }

}  // namespace

void* Promise::operator new(std::size_t size) {
  const std::size_t steps = steps_for(size);
  SpareFrames& spares = spare_frames;
  if (steps < spares.by_size.size() && spares.by_size[steps] != nullptr) {
    spares.room += steps * size_step;
    return std::exchange(spares.by_size[steps], spares.by_size[steps]->next);
  }
  if (spares.state == SpareFrames::State::unused) open_spare_frames();
  return ::operator new(steps* size_step);
}

void Promise::operator delete(void* frame, std::size_t size) noexcept {
  const std::size_t steps = steps_for(size);
  SpareFrames& spares = spare_frames;
  if (steps >= spares.by_size.size() || steps * size_step > spares.room) return ::operator delete(frame);
  spares.room -= steps * size_step;
  spares.by_size[steps] = new (frame) SpareFrame{spares.by_size[steps]};
}

}  // namespace troth::detail
