# Draws groups of bars as an SVG. Each line of input is "GROUP|BAR|VALUE", where 1 is the floor's speed.
BEGIN { FS = "|"; left = 210; span = 440; top = 44; step = 24; y = top }
{
  if ($1 != group) {
    y += (group == "" ? 4 : 14) + 16
    heading[NR] = $1
    group = $1
  }
  label[NR] = $2; value[NR] = $3; place[NR] = y
  y += step
  if ($3 > most) most = $3
}
END {
  unit = span / (most < 1 ? 1 : most)
  printf "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"720\" height=\"%d\" font-family=\"sans-serif\" font-size=\"13\" role=\"img\">\n", y + 30
  title = "Transfers a second, as a multiple of bare two-phase commit"
  printf "<title>%s</title>\n<rect width=\"100%%\" height=\"100%%\" fill=\"#fff\"/>\n", title
  printf "<text x=\"12\" y=\"26\" font-size=\"15\" font-weight=\"bold\">%s</text>\n", title
  printf "<path d=\"M%.1f %dV%d\" stroke=\"#555\" stroke-dasharray=\"4 3\"/>\n", left + unit, top + 14, y + 4
  printf "<text x=\"%.1f\" y=\"%d\" fill=\"#555\">1: bare libpq, with no journal and no batches</text>\n", left + unit - 4, y + 19
  for (i = 1; i <= NR; ++i) {
    if (i in heading) printf "<text x=\"12\" y=\"%d\" font-weight=\"bold\">%s</text>\n", place[i] - 5, heading[i]
    colour = label[i] ~ /batches/ ? "#1b6ca8" : label[i] ~ /^Troth/ ? "#8fbcdb" : "#bbb"
    printf "<text x=\"%d\" y=\"%d\" text-anchor=\"end\">%s</text>\n", left - 8, place[i] + 14, label[i]
    printf "<rect x=\"%d\" y=\"%d\" width=\"%.1f\" height=\"18\" fill=\"%s\"/>\n", left, place[i], value[i] * unit, colour
    printf "<text x=\"%.1f\" y=\"%d\">%s</text>\n", left + (value[i] < 1 ? 1 : value[i]) * unit + 6, place[i] + 14, value[i]
  }
  print "</svg>"
}
