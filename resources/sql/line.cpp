#include "resources/sql/line.hpp"

#include <linux/sockios.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <sys/stat.h>

namespace troth::sql {
namespace {

ino_t inode_of(int descriptor) {
  struct stat status {};
  return ::fstat(descriptor, &status) == 0 ? status.st_ino : 0;
}

/// All that was sent has arrived, more is waiting, and the host answers the probes of its closed window.
bool waits_for_room(int socket) {
  tcp_info state{};
  socklen_t size = sizeof state;
  int unsent = 0;
  return ::ioctl(socket, SIOCOUTQNSD, &unsent) == 0 && unsent > 0 &&
         ::getsockopt(socket, IPPROTO_TCP, TCP_INFO, &state, &size) == 0 && state.tcpi_unacked == 0 &&
         state.tcpi_probes <= 2;
}

}  // namespace

Line::Line(int socket) : socket_(socket), inode_(inode_of(socket)) {
  socklen_t size = sizeof timeout_;
  if (::getsockopt(socket, IPPROTO_TCP, TCP_USER_TIMEOUT, &timeout_, &size) != 0) timeout_ = 0;
}

void Line::spare_if_healthy(Deadline waiting_since) {
  if (!is_lifted_ && waiting_since > Deadline::clock::now() - timeout() / 4) return;
  if (timeout_ == 0 || inode_of(socket_) != inode_ || waits_for_room(socket_) == is_lifted_) return;
  is_lifted_ = !is_lifted_;
  const unsigned wanted = is_lifted_ ? 0 : timeout_;
  ::setsockopt(socket_, IPPROTO_TCP, TCP_USER_TIMEOUT, &wanted, sizeof wanted);
}

}  // namespace troth::sql
