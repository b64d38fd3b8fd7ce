#include "resources/service/wire/channel.hpp"

namespace troth::wire {

Task<> Channel::await(bool to_write, Patience patience) const {
  const Woken woken = co_await wait({.descriptor = socket_.descriptor(),
                                     .or_writable = to_write,
                                     .interrupt = patience.interrupt,
                                     .deadline = patience.deadline});
  // A peer that never pauses is no excuse.
  if (patience.interrupt != nullptr && patience.interrupt->is_set() && (woken != Woken::ready || to_write))
    throw std::runtime_error{"the wait for it was interrupted"};
  if (woken == Woken::timed_out || (to_write && Deadline::clock::now() > patience.deadline))
    throw TooSlow{"it did not answer in time"};
}

Task<> Channel::send_raw(std::string_view bytes, Patience patience) {
  for (bool has_waited = false;; has_waited = true) {
    const std::size_t taken = socket_.write(bytes);
    bytes.remove_prefix(taken);
    if (bytes.empty()) co_return;
    if (has_waited && taken == 0) {
      // The peer has gone, which a read reports, or it speaks and does not listen.
      std::string unasked;
      if (socket_.read_into(unasked)) throw std::runtime_error{"it does not take what is sent to it"};
    }
    co_await await(true, patience);
  }
}

Task<> Channel::flush(Patience patience) {
  std::string sealed;
  tls_->drain_into(sealed);
  if (!sealed.empty()) co_await send_raw(sealed, patience);
}

Task<> Channel::feed(Patience patience) {
  co_await await(false, patience);
  std::string sealed;
  socket_.read_into(sealed);
  tls_->feed(sealed);
  if (Deadline::clock::now() > patience.deadline) throw TooSlow{"it did not answer in time"};
}

Task<> Channel::shake_hands(Patience patience) {
  for (bool is_over = !tls_; !is_over;) {
    is_over = tls_->shake_hands();
    co_await flush(patience);
    if (!is_over) co_await feed(patience);
  }
}

Task<> Channel::send(std::string_view bytes, Patience patience) {
  if (!tls_) return send_raw(bytes, patience);
  tls_->encrypt(bytes);
  return flush(patience);
}

Task<> Channel::receive(Patience patience) {
  for (const std::size_t before = received.size(); received.size() == before;) {
    if (!tls_) {
      co_await await(false, patience);
      socket_.read_into(received);
      continue;
    }
    try {
      tls_->decrypt_into(received);
    } catch (const std::runtime_error&) {
      if (received.size() == before) throw;
    }
    if (received.size() == before) co_await feed(patience);
  }
}

}  // namespace troth::wire
