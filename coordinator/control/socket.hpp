#pragma once

#include <troth/fork.hpp>
#include <troth/task.hpp>

#include <filesystem>
#include <optional>
#include <string>

namespace troth::control {

/// Where a store's process listens.
struct Address {
  enum class Kind {
    /// In the folder, so that it is reached from wherever that is mounted.
    file,
    /// A name of the host's that stands for the folder. It leaves nothing for a backup to trip over.
    abstract,
  };
  std::filesystem::path folder;
  Kind kind = Kind::file;
};

/// An end of a Unix socket, which carries lines of text. It never blocks.
class Socket {
 public:
  /// Replaces the socket of a dead process, so the caller must hold the store. Throws ResourceError.
  static Socket listen(const Address& address);
  /// Nothing if nobody listens. Throws ConfigError if the caller is not allowed in.
  static std::optional<Socket> connect(const Address& address);

  Socket(Socket&& other) noexcept;
  Socket& operator=(Socket&&) = delete;
  ~Socket();

  /// Lets in only this process's user, and root.
  Task<Socket> accept();

  /// Nothing at the end of the stream, at the deadline, or past `longest` bytes.
  Task<std::optional<std::string>> read_line(Deadline deadline, std::size_t longest);
  /// Sends what fits now. `flush` sends the rest.
  void write_line(const std::string& line);
  Task<> flush(Deadline deadline);

 private:
  explicit Socket(int descriptor) : descriptor_(descriptor), uninherited_(descriptor) {}
  static Socket create();
  [[nodiscard]] Socket accept_now() const;
  bool send_some();

  int descriptor_;
  Uninherited uninherited_;
  std::filesystem::path file_;  // Of a listener, which removes it.
  std::string received_;
  std::string unsent_;
};

}  // namespace troth::control
