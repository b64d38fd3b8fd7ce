#pragma once

// Just enough HTTP for the example: one POST on each connection, on loopback.

#include <functional>
#include <string>

namespace checkout {

struct Request {
  std::string path;
  std::string key;  ///< The Idempotency-Key header.
  std::string body;
};

struct Response {
  unsigned status = 200;
  std::string body{};
};

/// Gives the body. Throws unless the status is 200 and comes within 5 s.
std::string post(unsigned short port, const Request& request);

/// Prints "listening PORT", and answers on several threads for ever. With port 0, it picks a free one.
[[noreturn]] void serve(unsigned short port, const std::function<Response(const Request&)>& answer);

}  // namespace checkout
