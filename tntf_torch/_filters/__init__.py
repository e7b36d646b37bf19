"""Filter banks as depthwise convolutions. Nothing here knows a back end."""
