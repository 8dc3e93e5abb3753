"""Reads the words and files out of formatted mail: HTML, RTF, and the winmail.dat of Outlook."""
