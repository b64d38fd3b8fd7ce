#pragma once

#include "resources/net/socket.hpp"
#include "resources/net/tls.hpp"

namespace troth::wire {

/// When a wait ends without its result.
struct Patience {
  Deadline deadline = no_deadline;
  const Event* interrupt = nullptr;
};

class TooSlow : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

/// The bytes of one connection, through TLS if it has that. Its calls throw std::runtime_error.
class Channel {
 public:
  /// `tls` may be null.
  Channel(net::Socket socket, std::unique_ptr<net::Tls> tls)
      : socket_(std::move(socket)), tls_(std::move(tls)) {}

  /// Comes first.
  Task<> shake_hands(Patience patience);
  Task<> send(std::string_view bytes, Patience patience);
  /// Appends at least one byte to `received`.
  Task<> receive(Patience patience);

  std::string received;  ///< Whoever reads it removes what it has used.

 private:
  Task<> await(bool to_write, Patience patience) const;
  Task<> send_raw(std::string_view bytes, Patience patience);
  Task<> flush(Patience patience);
  Task<> feed(Patience patience);

  net::Socket socket_;
  std::unique_ptr<net::Tls> tls_;
};

}  // namespace troth::wire
