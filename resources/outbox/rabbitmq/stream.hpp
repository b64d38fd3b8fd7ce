#pragma once

#include "resources/net/socket.hpp"
#include "resources/net/tls.hpp"
#include "resources/outbox/rabbitmq/url.hpp"

namespace troth::rabbitmq {

/// The bytes to and from a broker, through TLS if the url says so. It never blocks once it is made. Its calls
/// throw std::runtime_error.
class Stream {
 public:
  /// The deadline covers the files and the handshake too.
  Stream(const Url& url, Deadline deadline, const Event& interrupt);

  [[nodiscard]] int descriptor() const { return socket_.descriptor(); }

  /// Says how many bytes it took. It may keep a record's worth, which the next call sends first, even a call
  /// with no bytes.
  [[nodiscard]] std::size_t write(std::string_view bytes);
  [[nodiscard]] bool has_unsent() const { return !unsent_.empty(); }
  /// Appends some of what has come, and says whether anything had. What is left shows on the descriptor.
  bool read_into(std::string& bytes);

 private:
  void shake_hands(Deadline deadline, const Event& interrupt);
  /// Says whether all that is sealed has gone.
  bool flush();
  bool feed();
  /// In a handler.
  [[noreturn]] void fail_as_refused() const;

  std::unique_ptr<net::Tls> tls_;
  bool has_certificate_;
  net::Socket socket_;
  std::string unsent_;
  bool was_accepted_ = false;  // With TLS 1.3, the broker judges the client after the handshake.
  std::exception_ptr end_;     // It followed bytes that were still to be given.
};

}  // namespace troth::rabbitmq
