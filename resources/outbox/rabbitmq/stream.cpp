#include "resources/outbox/rabbitmq/stream.hpp"

#include <troth/text.hpp>

namespace troth::rabbitmq {
namespace {

constexpr std::size_t record_size = 16384;

std::unique_ptr<net::Tls> load(net::TlsSettings settings, Deadline deadline, const Event& interrupt) {
  settings.words = {
      .ca_file = "cacertfile",
      .certificate_file = "certfile",
      .key_file = "keyfile",
      .authority = "the certificate of the broker's CA",
      .certificate = "the client's certificate",
      .fix_for_a_name = "put a name that the certificate has in the url, or in its server_name_indication",
      .fix_for_trust = "set cacertfile in the url to the certificate of its CA, and check the dates"};
  return block_on(net::Tls::load(std::move(settings), deadline, &interrupt));
}

}  // namespace

Stream::Stream(const Url& url, Deadline deadline, const Event& interrupt)
    : tls_(url.tls ? load(*url.tls, deadline, interrupt) : nullptr),
      has_certificate_(url.tls && !url.tls->certificate_file.empty()),
      socket_(block_on(net::Socket::connect(url.host, url.port, deadline, &interrupt))) {
  if (tls_) shake_hands(deadline, interrupt);
}

void Stream::shake_hands(Deadline deadline, const Event& interrupt) {
  for (;;) {
    try {
      feed();
      if (tls_->shake_hands()) return;
    } catch (const net::TlsFailure&) {
      flush();  // The alert tells the broker's log why.
      throw;
    } catch (const std::runtime_error&) {
      fail_as_refused();
    }
    flush();
    if (interrupt.is_set()) throw std::runtime_error{"the manager is closing"};
    if (Deadline::clock::now() >= deadline) throw std::runtime_error{"the TLS handshake did not end in time"};
    const Wait until{.descriptor = descriptor(),
                     .or_writable = has_unsent(),
                     .interrupt = &interrupt,
                     .deadline = deadline};
    block_on([](const Wait& each) -> Task<> { co_await wait(each); }(until));
  }
}

void Stream::fail_as_refused() const {
  throw net::TlsFailure{
      describe(std::current_exception()) + "\nhint: check that this is the broker's port for TLS, and " +
      (has_certificate_ ? "that the broker trusts the CA of certfile"
                        : "give certfile and keyfile if the broker requires a client's certificate")};
}

bool Stream::flush() {
  tls_->drain_into(unsent_);
  if (has_unsent()) unsent_.erase(0, socket_.write(unsent_));
  return !has_unsent();
}

bool Stream::feed() {
  std::string sealed;
  const bool has_come = socket_.read_into(sealed);
  tls_->feed(sealed);
  return has_come;
}

std::size_t Stream::write(std::string_view bytes) {
  if (!tls_) return bytes.empty() ? 0 : socket_.write(bytes);
  std::size_t taken = 0;
  while (!end_ && flush() && taken < bytes.size()) {
    const std::string_view record = bytes.substr(taken, record_size);
    tls_->encrypt(record);
    taken += record.size();
  }
  return taken;
}

bool Stream::read_into(std::string& bytes) {
  if (!tls_) return socket_.read_into(bytes);
  if (end_) std::rethrow_exception(end_);
  const std::size_t before = bytes.size();
  bool has_come = false;
  try {
    has_come = feed();
    tls_->decrypt_into(bytes);
  } catch (const std::runtime_error&) {
    // The broker's last words may be a confirm, or say why it closes.
    if (bytes.size() == before && !was_accepted_) fail_as_refused();
    if (bytes.size() == before) throw;
    end_ = std::current_exception();
  }
  was_accepted_ = was_accepted_ || bytes.size() > before;
  return has_come || bytes.size() > before;
}

}  // namespace troth::rabbitmq
