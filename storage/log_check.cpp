#include "storage/log_check.hpp"

#include "storage/padded_log.hpp"

#include <boost/crc.hpp>

#include <algorithm>
#include <string>

namespace troth::storage {
namespace {

// A log is blocks of 32 KiB. A fragment never spans two. Its header is a masked CRC-32C of its type and
// data in 4 bytes, the data's length in 2, and the type in 1, all with the least significant byte first.
constexpr std::size_t block_size = 32768;
constexpr std::size_t header_size = 7;
constexpr std::size_t sector_size = 512;
enum Type : unsigned char { whole = 1, first = 2, middle = 3, last = 4 };

using Crc = boost::crc_optimal<32, 0x1EDC6F41, 0xFFFFFFFF, 0xFFFFFFFF, true, true>;

std::uint32_t masked(const Crc& crc) {
  const std::uint32_t sum = crc.checksum();
  return (sum >> 15U | sum << 17U) + 0xa282ead8U;
}

class Fragment {
 public:
  Fragment(std::string_view log, std::size_t offset)
      : bytes_(log.substr(offset, block_size - offset % block_size)), offset_(offset) {}

  [[nodiscard]] std::size_t size() const { return header_size + little_endian(bytes_.substr(4, 2)); }
  [[nodiscard]] bool starts_a_record() const { return is_intact() && type() <= first; }
  [[nodiscard]] bool ends_a_record() const { return type() == whole || type() == last; }
  [[nodiscard]] std::string_view data() const { return bytes_.substr(header_size, size() - header_size); }

  [[nodiscard]] bool is_intact() const {
    if (!is_all_there()) return false;
    Crc crc;
    crc.process_bytes(&bytes_[header_size - 1], size() - header_size + 1);
    return masked(crc) == checksum();
  }

  /// Whether a fragment that is not intact was once written in full.
  [[nodiscard]] bool was_complete() const {
    return bytes_.size() >= header_size &&
           (fits_another_header() || (is_all_there() && !has_an_unwritten_sector()));
  }

 private:
  [[nodiscard]] std::uint64_t checksum() const { return little_endian(bytes_.substr(0, 4)); }
  [[nodiscard]] unsigned char type() const { return static_cast<unsigned char>(bytes_[header_size - 1]); }

  [[nodiscard]] bool is_all_there() const {
    return bytes_.size() >= header_size && type() >= whole && type() <= last && size() <= bytes_.size();
  }

  /// Whether its header is damaged, or has a type that only other options of RocksDB write.
  [[nodiscard]] bool fits_another_header() const {
    return fits(whole) || fits(first) || fits(middle) || fits(last) || (type() > last && fits(type()));
  }

  /// Whether the checksum is that of this type, with data of any length.
  [[nodiscard]] bool fits(unsigned char other_type) const {
    Crc crc;
    crc.process_byte(other_type);
    for (const char byte : bytes_.substr(header_size)) {
      crc.process_byte(static_cast<unsigned char>(byte));
      if (masked(crc) == checksum()) return true;
    }
    return false;
  }

  /// Sectors are written in order, so zeros before the last one are the user's.
  [[nodiscard]] bool has_an_unwritten_sector() const {
    const std::size_t last_sector = (offset_ + size() - 1) / sector_size * sector_size;
    const std::size_t from = std::max(last_sector, offset_);
    return bytes_.substr(from - offset_, last_sector + sector_size - from).find_first_not_of('\0') ==
           std::string_view::npos;
  }

  std::string_view bytes_;
  std::size_t offset_;
};

/// Gives each intact fragment its offset, and returns that of the first one that is not.
template <class Visit>
std::size_t walk(std::string_view log, Visit visit) {
  const std::size_t written = log.find_last_not_of('\0') + 1;
  std::size_t offset = 0;
  while (offset < written) {
    const std::size_t left_in_block = block_size - offset % block_size;
    if (left_in_block < header_size) {
      offset += left_in_block;
    } else if (const Fragment fragment{log, offset}; fragment.is_intact()) {
      visit(fragment, offset);
      offset += fragment.size();
    } else {
      break;
    }
  }
  return offset;
}

}  // namespace

std::uint64_t little_endian(std::string_view bytes) {
  std::uint64_t value = 0;
  for (auto byte = bytes.rbegin(); byte != bytes.rend(); ++byte)
    value = value << 8U | static_cast<unsigned char>(*byte);
  return value;
}

std::size_t read_records(std::string_view log, const std::function<void(std::string_view record)>& visit) {
  std::string record;
  std::size_t end = 0;
  walk(log, [&](const Fragment& fragment, std::size_t offset) {
    record += fragment.data();
    if (!fragment.ends_a_record()) return;
    visit(record);
    record.clear();
    end = offset + fragment.size();
  });
  return end;
}

std::optional<std::size_t> find_damage(std::string_view log, bool may_be_torn) {
  const std::size_t written = log.find_last_not_of('\0') + 1;
  const std::size_t offset = walk(log, [](const Fragment& /*fragment*/, std::size_t /*offset*/) {});
  const bool ends_in_padding =
      log.size() % log_padding == 0 && offset >= written && offset + log_padding > log.size();
  if (!may_be_torn && offset < log.size() && !ends_in_padding) return offset;
  if (offset >= written) return std::nullopt;

  if (Fragment{log, offset}.was_complete()) return offset;
  for (std::size_t later = offset + 1; later < written; ++later) {
    if (Fragment{log, later}.starts_a_record()) return offset;
  }
  return std::nullopt;
}

}  // namespace troth::storage
