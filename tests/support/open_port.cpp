#include "tests/support/open_port.hpp"

#include <arpa/inet.h>
#include <netinet/tcp.h>
#include <unistd.h>

#include <cstdint>
#include <random>
#include <stdexcept>

namespace test {
namespace {

sockaddr_in loopback(int port) {
  return {AF_INET, htons(static_cast<std::uint16_t>(port)), {htonl(INADDR_LOOPBACK)}, {}};
}

}  // namespace

OpenPort::OpenPort() : socket_(::socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0)) {
  sockaddr_in address = loopback(0);
  socklen_t size = sizeof address;
  auto* generic = reinterpret_cast<sockaddr*>(&address);
  if (::bind(socket_, generic, size) != 0 || ::listen(socket_, 128) != 0 ||
      ::getsockname(socket_, generic, &size) != 0) {
    throw std::runtime_error{"cannot listen on a loopback port"};
  }
  port_ = ntohs(address.sin_port);
}

OpenPort::~OpenPort() { ::close(socket_); }

OpenPort::Pair OpenPort::accept() const {
  const Pair pair{::accept4(socket_, nullptr, nullptr, SOCK_CLOEXEC),
                  ::socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0)};
  const int on = 1;
  for (const int each : {pair.client, pair.server})
    ::setsockopt(each, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
  return pair;
}

int free_port() {
  constexpr int first = 10'000;
  constexpr int count = 20'000;
  static int next = static_cast<int>(std::random_device{}() % count);
  for (;;) {
    const int port = first + next++ % count;
    const int probe = ::socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);
    const sockaddr_in address = loopback(port);
    const bool is_free = ::bind(probe, reinterpret_cast<const sockaddr*>(&address), sizeof address) == 0;
    ::close(probe);
    if (is_free) return port;
  }
}

bool connect_to_loopback(int socket, int port) {
  const sockaddr_in address = loopback(port);
  return ::connect(socket, reinterpret_cast<const sockaddr*>(&address), sizeof address) == 0;
}

}  // namespace test
