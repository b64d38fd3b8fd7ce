#pragma once

#include "resources/service/wire/address.hpp"
#include "resources/service/wire/http.hpp"
#include "resources/service/wire/messages.hpp"

#include <mutex>

namespace troth::wire {

/// Asks one address, over connections that it keeps. Thread-safe.
class Client {
 public:
  /// `tls` counts only for https. Its `server_name` is filled in here.
  Client(Url url, net::TlsSettings tls);

  [[nodiscard]] const Url& url() const { return url_; }

  /// Gives the reply that the service has signed for this very request. Otherwise it throws
  /// std::runtime_error, and the request may or may not have had its effect.
  Task<Reply> ask(const Request& request, std::string secret, Patience patience);

 private:
  struct Kept {
    std::unique_ptr<Channel> channel;
    Deadline since;
  };

  Task<HttpReply> exchange(std::string_view text, Patience patience);
  Task<HttpReply> exchange_on(std::unique_ptr<Channel> channel, std::string_view text, Patience patience);
  Task<std::unique_ptr<Channel>> connect(Patience patience);
  [[nodiscard]] std::unique_ptr<Channel> take_kept();

  Url url_;
  std::string host_;
  net::TlsSettings tls_;
  std::mutex mutex_;
  std::vector<Kept> kept_;  // The oldest first.
};

}  // namespace troth::wire
